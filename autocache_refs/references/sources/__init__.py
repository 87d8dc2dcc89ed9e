"""Where categories are read from: files, folders and other sites."""
