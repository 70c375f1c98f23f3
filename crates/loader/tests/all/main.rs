mod acpi;
mod executable;
mod linux;
mod map;
mod multiboot;
mod properties;
mod samples;
