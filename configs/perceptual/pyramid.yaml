kind: pyramid
