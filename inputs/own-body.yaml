# A body of your own, given by its Stokes coefficients in place of a shape.
particle:
  coefficients:                        # about the axes n¹, n², n³, per unit of volume
    resistance: [14, 17, 6.5]          # K; 6 for a sphere
    bretherton: [-0.8, 0.93, -0.45]    # B; a rod along n³ has [-B, B, 0]
    shear_stresslet: [4.1, 3.6, 5.2]   # t; 5 for a sphere
    normal_stresslet: [1.2, 1.6, 4.0]  # c; 5/3 for a sphere
peclet: [0.1, 1, 10]                   # for lab units, add the particle's volume
method: auto
