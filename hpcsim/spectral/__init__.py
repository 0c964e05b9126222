"""The Fokker–Planck equation, solved by expansion in harmonics."""
