"""The neurorelay wire protocol. `docs/protocol.md` is the contract.

Private: see docs/api.md.
"""
