"""Where trials run: workers, devices, clusters, caches and chunks."""
