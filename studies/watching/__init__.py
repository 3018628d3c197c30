"""The server of `saddlenet watch`, which shows a folder in a browser while a run or a study writes to it."""
