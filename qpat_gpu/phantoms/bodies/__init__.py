"""Random bodies in 3D, as what each point is made of. Lengths are in cm, and z runs across the imaged slice."""
