"""Opens files, folders and URLs, and joins their pieces into one Dataset."""
