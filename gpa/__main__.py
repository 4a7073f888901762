from gpa.cli.main import main

main()
