"""Matrix-free solvers on a factor T, with ρ ∝ TT†."""
