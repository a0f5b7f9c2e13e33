"""What every layer needs: argument checks, flat positions and the traced density."""
