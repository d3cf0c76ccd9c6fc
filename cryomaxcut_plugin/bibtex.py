"""
@article{Aizenbud2016,
  title = {A max-cut approach to heterogeneity in cryo-electron microscopy},
  author = {Aizenbud, Yariv and Shkolnisky, Yoel},
  journal = {arXiv:1609.01100},
  year = {2016},
  doi = {https://doi.org/10.48550/arXiv.1609.01100},
  url = {https://arxiv.org/abs/1609.01100}
}
"""
