"""Parse a formula, bind its terms to training columns, and build designs and penalties."""
