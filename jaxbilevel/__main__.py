from jaxbilevel.cli import main

raise SystemExit(main())
