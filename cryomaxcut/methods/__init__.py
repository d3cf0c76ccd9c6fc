"""The two methods, each as a recipe of `stages`: the default one, and the paper's."""
