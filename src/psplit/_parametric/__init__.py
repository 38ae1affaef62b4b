"""Problems that are functions of arrays, and the derivatives of their solutions."""
