"""Laws other than isotropic Hooke, each given by the energy that a strain stores."""
