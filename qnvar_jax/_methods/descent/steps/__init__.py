"""What each phase does. A step changes the state and names facts; `machine` says which phase follows."""
