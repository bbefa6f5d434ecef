# Four switches in a ring, with one diagonal. Servers m1, m2 and m3 are on s2, s3 and s4.
#
#   h1, h5 - s1 ---- s2 - h2
#            |     /  |
#            |   /    |
#       h3 - s3 ---- s4 - h4, h6
switches:
  - {name: s1, tcam: 100}
  - {name: s2, tcam: 100}
  - {name: s3, tcam: 100}
  - {name: s4, tcam: 100}
links:
  - {a: s1, b: s2, mbps: 50, delay_ms: 1}
  - {a: s2, b: s4, mbps: 50, delay_ms: 1}
  - {a: s1, b: s3, mbps: 50, delay_ms: 2}
  - {a: s3, b: s4, mbps: 50, delay_ms: 2}
  - {a: s2, b: s3, mbps: 50, delay_ms: 3}
hosts:
  - {name: h1, switch: s1, ip: 10.0.0.1}
  - {name: h2, switch: s2, ip: 10.0.0.2}
  - {name: h3, switch: s3, ip: 10.0.0.3}
  - {name: h4, switch: s4, ip: 10.0.0.4}
  - {name: h5, switch: s1, ip: 10.0.0.5}
  - {name: h6, switch: s4, ip: 10.0.0.6}
servers:
  - {name: m1, switch: s2, mhz: 4000, failure_probability: 0.01}
  - {name: m2, switch: s3, mhz: 4000, failure_probability: 0.01}
  - {name: m3, switch: s4, mhz: 2000, failure_probability: 0.01}
functions:
  - {name: firewall, failure_probability: 0.01}
  - {name: nat, failure_probability: 0.01}
  - {name: ids, failure_probability: 0.01}
  - {name: proxy, failure_probability: 0.01}
  - {name: load_balancer, failure_probability: 0.01, config: {backends: [h4, h6]}}
