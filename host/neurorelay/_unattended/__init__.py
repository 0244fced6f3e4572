"""An experiment that runs for days with nobody there: its schedule, boards, log and alarms."""
