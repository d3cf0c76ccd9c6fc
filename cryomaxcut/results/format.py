"""What the writer of a result folder and its readers must agree on. Scipion's plugin imports this: keep it light."""

SHOWN_BLUR = 0.25  # the standard deviation by which pictures are blurred, over the resolution of the classification
