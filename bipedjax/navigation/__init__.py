"""From a measured foot to the next command."""
