"""Where points lie: the frame, the curve, boxes, neighbours and polynomials."""
