"""How a control acts: as a free field, or through the amplitudes of given shapes."""
