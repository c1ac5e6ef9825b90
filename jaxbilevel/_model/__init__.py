"""What the user states, and its flat, checked form."""
