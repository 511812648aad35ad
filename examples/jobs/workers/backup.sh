#!/usr/bin/env bash
# A worker that reports by lines on stderr. Its input is $1.
for step in 1 2 3 4 5; do
  sleep 0.1
  echo ">>> kite.progress($step, 5)" >&2
done
echo "Backed up $1"
echo '>>> kite.emit("backed-up", { "files": 5 })' >&2
