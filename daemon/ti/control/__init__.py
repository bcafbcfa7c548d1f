"""Starting and stopping a TI board and its DCA1000 capture card."""
