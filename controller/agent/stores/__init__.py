"""Where a site keeps its objects: a folder or a bucket."""
