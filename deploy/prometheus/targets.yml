# Each daemon's http.listen.
- targets: ["127.0.0.1:9555"]
