kind: gpa
