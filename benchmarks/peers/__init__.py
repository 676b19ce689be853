"""Other solvers of the same equations, each used as well as we know how."""
