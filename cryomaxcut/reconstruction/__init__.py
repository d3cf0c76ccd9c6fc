"""What is made from half maps: FSCs, masks, filtered and sharpened maps, and local resolution."""
