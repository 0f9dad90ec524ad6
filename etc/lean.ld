/* For `make lean`. A release aborts at a panic, so it has no use for its unwinding tables. */
SECTIONS { /DISCARD/ : { *(.eh_frame) *(.eh_frame_hdr) *(.gcc_except_table .gcc_except_table.*) } } INSERT AFTER .text;
