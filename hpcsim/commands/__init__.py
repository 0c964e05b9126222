"""What each command does: a module with a `main`, which imports only what it needs."""
