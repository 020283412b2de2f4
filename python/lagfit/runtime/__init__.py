"""What any long piece of work needs: files, a time limit, Ctrl-C and progress."""
