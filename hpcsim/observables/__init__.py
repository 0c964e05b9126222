"""From moments to what a user reads: fields, errors, warnings, tables and exports."""
