"""The one loop: choose, observe, update, decide. It knows no problem kind by name."""
