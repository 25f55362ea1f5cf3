"""The paper's figures, and parameter studies."""
