"""A real package, so that it is not shadowed by the folder of that name which spafe installs."""
