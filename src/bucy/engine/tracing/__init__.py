"""Reading jaxprs: dependence, polynomials and the traced loop."""
