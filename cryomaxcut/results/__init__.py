"""From a classification to the files of the result folder."""
