kind: nystrom
