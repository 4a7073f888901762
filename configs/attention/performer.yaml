kind: performer
