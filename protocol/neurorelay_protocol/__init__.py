"""The neurorelay wire protocol. `docs/protocol.md` is the contract; these modules are internal."""
