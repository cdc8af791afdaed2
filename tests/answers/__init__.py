"""Independent answers: quadrature, linear programmes, high precision. None imports jaxel."""
