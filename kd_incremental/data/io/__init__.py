"""Files of any kind: images, masks, text, class lists, archives, downloads and caches."""
