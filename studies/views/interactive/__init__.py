"""The page that `watch` serves and that `report --interactive` writes.

Python puts a `Page` together, whose sections hold *charts* in the place of figures. A chart is plain data, and the
script `page.js` draws it in the browser with BokehJS. That script puts users' text on the page only as text.
"""
