"""Colours. Amber and red are kept for what needs a look."""

PAGE, PANEL, RULE = "#0f1318", "#171c23", "#2b333e"
TEXT, DIM = "#dbe1e8", "#8894a3"
GOOD, WARNING, BAD = "#63c98b", "#f0b445", "#f2665e"
CHOSEN = "#ffffff"
INKS = ["#525b67", "#62b0ec", "#55c7b4", "#a99cf2", "#8fc3d9", "#8fcf86", "#d69ad6", CHOSEN]
"""The first is for guesses, and the last for the chosen channel."""
EVENTS = {"mark": "#f5e27a", "detection": "#f58fc6", "safety": WARNING, "stimulation": "#ff9d66"}
OTHER_EVENTS = "#9fd8f5"

STYLE = f"""
QWidget {{ background: {PAGE}; color: {TEXT}; }}
QLineEdit, QListWidget, QPushButton {{
    background: {PANEL}; border: 1px solid {RULE}; border-radius: 4px; padding: 3px 8px;
}}
QLineEdit:focus, QPushButton:checked {{ border-color: {INKS[1]}; }}
QPushButton:hover, QListWidget::item:hover, QListWidget::item:selected {{ background: {RULE}; }}
QSplitter::handle {{ background: {PAGE}; }}
QScrollBar:vertical {{ background: {PANEL}; width: 8px; }}
QScrollBar::handle:vertical {{ background: {RULE}; border-radius: 4px; min-height: 24px; }}
QScrollBar::add-line, QScrollBar::sub-line {{ height: 0; }}
QScrollBar::add-page, QScrollBar::sub-page {{ background: none; }}
"""
