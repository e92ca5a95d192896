from relayfl.cli import main

main()
