from hpcsim.physics.thermal import peclet_number as peclet_number
