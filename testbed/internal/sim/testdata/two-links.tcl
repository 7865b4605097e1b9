# ns two-links.tcl SECONDS
# 120 flows of 80 kbit/s over two 10 Mbit/s links with RED. Prints the packets delivered.
remove-all-packet-headers ;# ns-2's own advice for speed
add-packet-header IP Flags RTP
set ns [new Simulator]
foreach name {a b c} { set $name [$ns node] }
$ns duplex-link $a $b 10Mb 1ms RED
$ns duplex-link $b $c 10Mb 1ms RED
set sink [new Agent/LossMonitor]
$ns attach-agent $c $sink
for {set i 0} {$i < 120} {incr i} {
  set udp [new Agent/UDP]
  $ns attach-agent $a $udp
  $ns connect $udp $sink
  set cbr [new Application/Traffic/CBR]
  $cbr set packetSize_ 200
  $cbr set rate_ 80kb
  $cbr attach-agent $udp
  $ns at [expr {0.02 * [ns-random] / 0x7fffffff}] "$cbr start"
}
$ns at [lindex $argv 0] {puts [$sink set npkts_]; exit 0}
$ns run
