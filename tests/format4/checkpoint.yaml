particle:
  coefficients:
    resistance: [14, 17, 6.5]
    bretherton: [-0.8, 0.93, -0.45]
    shear_stresslet: [4.1, 3.6, 5.2]
    normal_stresslet: [1.2, 1.6, 4.0]
peclet: 3
distribution: {phi: 8, cos_theta: 4, psi: 4}
realizations: 16
duration: 1e7
