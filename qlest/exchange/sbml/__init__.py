"""SBML levels 2 and 3 (Hucka et al. 2015, 2019), read with libSBML."""
