"""The methods of Brouillon et al. (2021), which fit every pair of buses."""
