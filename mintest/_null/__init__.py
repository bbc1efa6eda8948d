"""How p-values fall under the null: one interface, and a law for each method."""
