"""The warm-up: from approximate samples to modes, regions and a frozen kernel."""
