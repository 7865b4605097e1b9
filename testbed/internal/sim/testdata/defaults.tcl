# ns defaults.tcl QUEUE
# Twenty NewReno flows with ECN over 10 Mbit/s and 50 ms, with ns-2's own defaults.
# Prints utilisation, the share dropped and the mean wait in ms, from 60 s to 200 s.
lassign $argv queue
set ns [new Simulator]
Queue/RED set setbit_ true
Queue/PI set setbit_ true
Queue/REM set markpkts_ true
Agent/TCP set ecn_ 1
Agent/TCP set packetSize_ 536
if {$queue eq "adaptive"} {
  Queue/RED set adaptive_ 1
  set queue RED
}

set a [$ns node]
set b [$ns node]
$ns simplex-link $a $b 10Mb 50ms $queue
$ns simplex-link $b $a 10Gb 50ms DropTail
set monitor [$ns monitor-queue $a $b ""]
for {set i 0} {$i < 20} {incr i} {
  set ftp [[$ns create-connection TCP/Newreno $a TCPSink $b $i] attach-app FTP]
  $ns at [expr {0.1 * $i}] "$ftp start"
}

proc counts {} {
  global monitor
  list [$monitor set parrivals_] [$monitor set pdrops_] [$monitor set pdepartures_] [[$monitor get-pkts-integrator] set sum_]
}
proc report {} {
  foreach name {arrived dropped sent waited} before $::base after [counts] { set $name [expr {double($after - $before)}] }
  puts "[expr {$sent * 576 * 8 / 1e7 / 140}] [expr {$dropped / $arrived}] [expr {1000 * $waited / $sent}]"
  exit 0
}
$ns at 60 {set ::base [counts]}
$ns at 200 report
$ns run
