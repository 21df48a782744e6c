"""Methods that step backward on a tree or a grid."""
