"""The thesis's figures, measured again. A chapter is one module and a row in `catalog`."""
