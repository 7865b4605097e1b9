# ns one-link.tcl QUEUE LOAD
# One 10 Mbit/s link with 20 ms of delay and room for 100 packets of 1000 bytes.
# LOAD is that of Poisson packets, or "tcp" for ten NewReno flows with ECN.
# Prints utilisation, the share dropped and the mean wait in ms, from 100 s to 400 s.
lassign $argv queue load
set tcp [expr {$load eq "tcp"}]
set ns [new Simulator]

# Each queue as its paper has it, where ns-2's defaults are later variants.
foreach {class settings} {
  RED {thresh_ 10 maxthresh_ 30 linterm_ 10 q_weight_ 0.002 mean_pktsize_ 1000 gentle_ true
       wait_ false bytes_ false queue_in_bytes_ false setbit_ true use_mark_p_ false}
  PI {a_ 0.0001822 b_ 0.0001816 w_ 170 qref_ 50 mean_pktsize_ 1000 bytes_ false queue_in_bytes_ false setbit_ true}
  REM {gamma_ 0.005 phi_ 1.001 pbo_ 20 pupdtime_ 0.002 pktsize_ 1000 inw_ 1}
  Vq {gamma_ 0.9 buflim_ 0.5 mean_pktsize_ 1000 queue_in_bytes_ true}
} {
  foreach {key value} $settings { Queue/$class set $key $value }
}
Queue/REM set markpkts_ $tcp
Queue/Vq set markpkts_ $tcp

set a [$ns node]
set b [$ns node]
$ns simplex-link $a $b 10Mb 20ms $queue
$ns simplex-link $b $a 10Gb 20ms DropTail
$ns queue-limit $a $b 100
set monitor [$ns monitor-queue $a $b ""]

if {$tcp} {
  # ns-2 counts acknowledgements and not bytes, so delaying them would halve the window's growth.
  foreach {key value} {packetSize_ 960 window_ 1000 windowInit_ 10 ecn_ 1 increase_num_ 2} { Agent/TCP set $key $value }
  Agent/TCPSink/DelAck set interval_ 40ms
  for {set i 0} {$i < 10} {incr i} {
    set ftp [[$ns create-connection TCP/Newreno $a TCPSink/DelAck $b $i] attach-app FTP]
    $ns at [expr {0.1 * $i}] "$ftp start"
  }
} else {
  # Bursts of one packet, with exponential pauses.
  set source [new Application/Traffic/Exponential]
  foreach {key value} [list packetSize_ 1000 burst_time_ 0 rate_ 1000Gb idle_time_ [expr {0.0008 / $load}]] { $source set $key $value }
  $source attach-agent [$ns create-connection UDP $a Null $b 0]
  $ns at 0 "$source start"
}

proc counts {} {
  global monitor
  list [$monitor set parrivals_] [$monitor set pdrops_] [$monitor set pdepartures_] [[$monitor get-pkts-integrator] set sum_]
}
proc report {} {
  foreach name {arrived dropped sent waited} before $::base after [counts] { set $name [expr {double($after - $before)}] }
  puts "[expr {$sent * 0.0008 / 300}] [expr {$dropped / $arrived}] [expr {1000 * $waited / $sent}]"
  exit 0
}
$ns at 100 {set ::base [counts]}
$ns at 400 report
$ns run
